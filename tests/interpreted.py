"""Runs a sample of the tests with compiling off, and checks that it reaches every file of kernels.

Compiled kernels have no bounds checks, so only as plain Python do they report an index that is out
of range. Run it by `./run interpreted`.
"""

import ast
import os
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).resolve().parent
PACKAGE = TESTS.parent / "ssdsl"
SAMPLE = [
    "backends/test_contract.py::test_smoothing",
    "bayes/test_density.py::test_a_mode_stays_within_the_priors_support",
    "bayes/test_density.py::test_the_density_is_likelihood_times_priors_times_jacobian[level]",
    "bayes/test_density.py::test_the_mode_of_a_conjugate_prior[1-kalman]",
    "distributions/test_laplace.py::test_the_gradient_is_exact[levels]",
    "distributions/test_laplace.py::test_log_odds_far_out_keep_their_digits",
    "equations/test_continuous.py::test_entries_and_derivatives_are_scipys[complex roots]",
    "equations/test_dynamics.py::test_a_given_start_holds_for_the_lags_and_for_what_it_drives",
    "estimation/test_als.py::test_the_rounds_are_the_same_in_one_kernel_as_from_python[0-model0]",
    "estimation/test_als.py::test_units_and_backend_change_nothing[1e-08]",
    "forecasting/test_auto.py::test_quantiles_of_mixtures",
    "forecasting/test_stream.py::test_steps_equal_an_update[lags and levels]",
    "likelihoods/test_compiled.py::test_the_gaussian_kernel[level-diffuse]",
    "likelihoods/test_compiled.py::test_the_gaussian_kernel[panel-marginal]",
    "likelihoods/test_compiled.py::test_the_information_is_harveys",
    "likelihoods/test_compiled.py::test_the_switching_gradient_is_exact[levels]",
    "lowering/test_condensed.py::test_likelihood_and_score[model3-make-diffuse]",
    "random_models/test_random_models.py::test_factor_models_agree_with_dense_algebra[2]",
    "likelihoods/test_compiled.py::test_the_switching_gradient_is_exact[no states]",
    "results/test_contract_results.py::test_auxiliary_residuals[correlated]",
    "results/test_contract_results.py::test_revisions[level]",
    "results/test_contract_results.py::test_updates_equal_conditioning_on_all[diffuse-level]",
    "sem/test_sem_likelihood.py::test_hessian_in_closed_form_away_from_the_maximum[None]",
    "sem/test_sem_reports.py::test_table[mixed_items_with_equal_thresholds]",
    "switching/test_multistate.py::test_a_model_without_states_is_a_hidden_markov_model",
    "switching/test_multistate.py::test_two_observations_are_exact",
    "test_levels.py::test_nested_effects_are_lmers",
    "test_vary.py::test_a_varying_constant_has_the_dense_likelihood",
]


def kernels():
    """The file and name of each function that numba would compile."""
    return {
        (str(path), node.name)
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.FunctionDef)
        and any(ast.unparse(x).startswith(("kernel", "routine")) for x in node.decorator_list)
    }


def main():
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    called = set()
    sys.settrace(lambda frame, *_: called.add((frame.f_code.co_filename, frame.f_code.co_name)))
    status = pytest.main(["-q", *(str(TESTS / test) for test in SAMPLE), *sys.argv[1:]])
    sys.settrace(None)
    if status:
        sys.exit(status)
    every = kernels()
    if missed := {file for file, _ in every} - {file for file, _ in every & called}:
        sys.exit("Add a test to SAMPLE that reaches:\n" + "\n".join(sorted(missed)))
    print(f"{len(every & called)} of {len(every)} kernels ran, in every file that has any.")


if __name__ == "__main__":
    main()
