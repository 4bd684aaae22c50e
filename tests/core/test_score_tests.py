"""The score and the information of candidate columns, against autograd on the whole regularised loss."""

import pytest
import torch

from torchpricing.core import Offers, Problem
from torchpricing.models import Bernoulli, Multinomial
from torchpricing.models.score_tests import Fit, Residuals


@pytest.mark.parametrize("family", [Bernoulli(), Multinomial(), Multinomial(outside_option=False)])
def test_a_block_gets_the_score_and_information_that_theta_cannot_absorb(family):
    n, k, d, blocks, c = 200, 3, 4, 2, 3
    draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    psi, columns, theta = (torch.randn(shape, **draw) for shape in ((n, k, d), (blocks, c, n, k), (d,)))
    y = torch.eye(k, dtype=torch.float64)[torch.rand(n, k, **draw).argmax(1)]
    weight, precision = 0.5 + torch.rand(n, **draw), 1 + torch.rand(d, **draw)
    offers = Offers.of(Problem(0, [(1, 2)] * k), n, y=y, weight=weight).tensors(torch.device("cpu"))
    fit = Fit(family, 1.0, theta, torch.eye(d), psi @ theta, 1.0, 0.0, 0 * theta, precision)

    scores, informations = Residuals(offers, psi, fit.w, fit).test(columns)

    for block, score, information in zip(columns, scores, informations, strict=True):

        def loss(both, block=block):
            w = psi @ both[:d] + block.permute(1, 2, 0) @ both[d:]
            return weight @ family.loss(w, y) + precision @ both[:d].square() / 2

        start = torch.cat([theta, theta.new_zeros(c)])
        gradient = torch.autograd.functional.jacobian(loss, start)
        hessian = torch.autograd.functional.hessian(loss, start)
        absorbed = torch.linalg.solve(hessian[:d, :d], hessian[:d, d:]).T
        close = {"rtol": 1e-4, "atol": 1e-3}  # the products are taken in float32
        torch.testing.assert_close(score, absorbed @ gradient[:d] - gradient[d:], **close)
        torch.testing.assert_close(information, hessian[d:, d:] - absorbed @ hessian[:d, d:], **close)
