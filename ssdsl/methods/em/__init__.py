"""The EM algorithm, for any model, backend and likelihood."""

from ssdsl.methods.em.method import EM

__all__ = ["EM"]
