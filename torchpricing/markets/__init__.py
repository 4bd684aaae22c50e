"""Simulated markets, whose true demand and best prices are known."""

from torchpricing.markets.base import Customers, DemandCurve, Market
from torchpricing.markets.glm import GLMMarket
from torchpricing.markets.insurance import InsuranceMarket
from torchpricing.markets.nonlinear import NonlinearMarket
from torchpricing.markets.paper import PaperMarket
from torchpricing.markets.products import ProductsMarket
from torchpricing.markets.segments import SegmentsMarket

__all__ = ["Customers", "DemandCurve", "GLMMarket", "InsuranceMarket", "Market", "NonlinearMarket"]
__all__ += ["PaperMarket", "ProductsMarket", "SegmentsMarket"]
