"""What a root learns in one decision, and takes into the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.episode import or_zeros
from cmcgs_torch.core.states import map_state, where_rows
from cmcgs_torch.search.adaptive import doubt, feedback, measures
from cmcgs_torch.search.adaptive.doubt import Doubt, Forecast
from cmcgs_torch.search.adaptive.feedback import Regression
from cmcgs_torch.search.adaptive.measures import Measured
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph


class Adaptation(NamedTuple):
    """What a root has learned so far. All zeros stand for a root that knows nothing."""

    regression: Regression
    measured: Measured
    forecast: Forecast
    doubt: Doubt
    log_scale: Tensor  # [B, A], of `Learned.scale`
    calm: Tensor  # [B]

    @classmethod
    def for_graph(cls, carried: "Adaptation | None", graph: Graph) -> "Adaptation":
        """Take what was carried, and zeros for each part that does not fit this graph."""
        like = graph.nodes.action_mean
        (roots, layers, _, actions), features = like.shape, graph.nodes.state_mean.shape[3]

        def fitted(name: str, *shapes: tuple[int, ...]) -> list[Tensor]:
            old = getattr(carried, name, [None] * len(shapes))
            pairs = zip([old] if isinstance(old, Tensor) else old, shapes, strict=True)
            return [or_zeros(x, like, roots, *shape) for x, shape in pairs]

        return cls(
            Regression(*fitted("regression", *Regression.shapes(features, actions))),
            Measured(*fitted("measured", (layers,), (1,))),
            Forecast(*fitted("forecast", (features,), (features,))),
            Doubt(*fitted("doubt", (1,), (1,), (1,))),
            *fitted("log_scale", (actions,)),
            *fitted("calm", ()),
        )

    def expecting(self, roots: Tensor | None, features: Tensor | None) -> "Adaptation":
        """Forecast other `features` [B, F], or with None nothing, for some `roots` [B] or all."""
        state, weight = self.forecast
        other = torch.full_like(state, torch.nan) if features is None else feedback.tamed(features)
        forecast = Forecast(other.to(state), weight)
        if roots is not None:
            forecast = where_rows(roots.to(state.device), forecast, self.forecast)
        return self._replace(forecast=forecast)


def apply_adaptation(
    config: CMCGSConfig, graph: Graph, adaptation: Adaptation, roots: Tensor, carried: Tensor | None
) -> tuple[Graph, Doubt, Tensor | None]:
    """Give a new graph its doubt, discount, noise and feedback. Also returns its first means.

    `roots` are features [B, F]. `carried` [L, B, 1, A + F] are the last decision's actions and
    states, or else a start. That has no states, and so gets no feedback.
    """
    regression, measured, forecast, doubted, log_scale, calm = adaptation
    (_, layers, _, actions), nodes, learned = (
        graph.nodes.action_mean.shape,
        graph.nodes,
        graph.learned,
    )
    if config.doubt:
        doubted = doubt.update(doubted, forecast, roots.to(forecast.state.dtype))
        learned = replaced(learned, doubt=doubted.recent[:, 0].clone())  # a kernel may raise it
    usual = doubted.usual[:, 0]
    if config.foresight:
        discounts = measures.discount(config.foresight, measured)
        if config.doubt:  # near rewards count for more only as far as the model is usually wrong
            discounts = 1 - (1 - discounts) * usual.square()
        # Near a limit, a state may earn much from here on only because it was dear to reach.
        past = (1 - calm) * (calm > 0) * (1 - usual.square())
        credit = measures.credit_matrix(discounts, past, layers + config.rollout_length)
        learned = replaced(learned, credit=credit)
    if config.adaptive_noise:
        least = doubted.recent * measured.log_noise.exp()
        scale = log_scale.exp().maximum(least)
        learned = replaced(learned, scale=scale, least_scale=least[:, 0], calm=calm.clone())
    if carried is not None and carried.shape[3] > actions:
        means, states = carried[:, :, 0].transpose(0, 1).tensor_split([actions], dim=2)
        last = torch.arange(layers, device=means.device)[:, None] == layers - 1
        trust = learned.scale[:, None] * (regression.mass > 0)  # little noise teaches little
        # Where no action moves a feature, as with a clock, the last plan knows best.
        is_steered = forecast.weight.any(1) | ~forecast.state.any(1)
        # What an exact model has found is seldom chance, and a linear policy may not express it.
        share = config.feedback_pull * (1 + usual) / 2 * is_steered
        pull = trust.where(last, trust * share[:, None, None])
        means = means.lerp(feedback.proposals(regression, states), pull)
        centres = torch.cat([states[:, :, None], nodes.state_mean[:, :, 1:]], dim=2)
        nodes, carried = replaced(nodes, state_mean=centres), means.transpose(0, 1)[:, :, None]
        learned = replaced(learned, gain=regression.gain)
    return replaced(graph, nodes=nodes, learned=learned), doubted, carried


def update_adaptation(
    config: CMCGSConfig,
    graph: Graph,
    adaptation: Adaptation,
    weights: Tensor,
    next_root: tuple[Tensor, Tensor] | None,
) -> Adaptation:
    """Learn from a finished search, whose samples have these `weights` [B, L, S].

    `next_root` is a tryout's mean and variance [B, F] of the features after the first action.
    """
    (regression, measured, forecast, doubted, *_), samples = adaptation, graph.samples
    if config.feedback:
        regression = feedback.learn(config, regression, graph, weights, graph.learned.limits)
    if config.measures:
        measured = measures.measure(measured, samples, measures.rewards_by_trajectory(samples))
    if config.doubt and next_root:
        forecast = doubt.forecast(graph, config.noise_factor, *next_root)
    else:
        forecast = map_state(torch.zeros_like, forecast)
    scale, calm = graph.learned.scale, graph.learned.calm
    return Adaptation(regression, measured, forecast, doubted, scale.log(), calm)
