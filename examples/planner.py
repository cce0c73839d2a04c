"""A planner of your own, beside CMCGS at equal time: hill climbing around the best sequence."""

from statistics import mean

from cmcgs_torch import CEMConfig, Decision, Plan, Shooting, ShootingPlanner, evaluate


class HillClimbing(ShootingPlanner[CEMConfig]):
    def _plan(self, decision: Decision) -> Plan:
        config, std = self.config, decision.problem.space.initial_std / 2
        search = Shooting(decision, config, config.population)
        with decision.clock.running():  # which ends the loop at a time limit
            for width in search.widths([config.population] * config.num_iterations):
                search.score(lambda n: search.best + std * search.noise(n), width)
        return search.plan()


if __name__ == "__main__":
    rows = evaluate("toy", ["cmcgs", HillClimbing], match="time", episodes=20)
    for name in ("cmcgs", "HillClimbing"):
        own = [row for row in rows if row["planner"] == name]
        ms = 1000 * mean(row["seconds_per_decision"] for row in own)
        print(f"{name}: {mean(row['return'] for row in own):.2f} in {ms:.1f} ms a decision")
