"""The nonlinear tasks of Oshin et al., "Deep FlexQP", appendix H."""

from unrolled_qp.nonlinear.tasks import navigation, quadrotor, vehicle

__all__ = ["navigation", "quadrotor", "vehicle"]
