"""Simulated markets, whose true demand and best prices are known."""

from torchpricing.markets.base import Customers, DemandCurve, Market
from torchpricing.markets.catalogue import CatalogueMarket
from torchpricing.markets.districts import DistrictsMarket
from torchpricing.markets.glm import GLMMarket
from torchpricing.markets.insurance import InsuranceMarket
from torchpricing.markets.mixture import MixtureMarket
from torchpricing.markets.nonlinear import NonlinearMarket
from torchpricing.markets.paper import PaperMarket
from torchpricing.markets.products import ProductsMarket
from torchpricing.markets.relative import RelativeMarket
from torchpricing.markets.segments import SegmentsMarket

__all__ = ["Customers", "DemandCurve", "GLMMarket", "InsuranceMarket", "Market", "NonlinearMarket"]
__all__ += ["PaperMarket", "ProductsMarket", "SegmentsMarket"]
__all__ += ["CatalogueMarket", "DistrictsMarket", "MixtureMarket", "RelativeMarket"]
