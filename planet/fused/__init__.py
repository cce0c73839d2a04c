"""One step of the prior and the reward, as planners call it: in torch, and as a CPU kernel."""
