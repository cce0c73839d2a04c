// The planners' side of a fused rollout in CUDA C++. See `fused.py` for the protocol.
//
// The model's constants: F features, and A action dimensions.

// The trajectories that a block takes through all their steps.
struct Team {
  int root, roots;
  int first, width;  // the number of its first trajectory, and how many its root has
  int steps;
  bool records;  // whether this block writes the results, of those that repeat the choice
};

// One dimension of an action, scaled. If it is `guided`, the policy's action is still to be added.
struct alignas(8) Choice {
  float action;
  bool guided;
};

// As in `actions.py`.
struct ActionSpace {
  const float *low, *high, *centre, *half_range, *initial_std, *margin, *ends;
};

// One dimension of an `ActionSpace`. Those from A on are all zeros.
struct alignas(16) Range {
  float centre, half, low, high;

  static DEVICE Range of(const ActionSpace& space, int a) {
    if (a >= A) return {0, 0, 0, 0};
    return {space.centre[a], space.half_range[a], space.low[a], space.high[a]};
  }

  // Complete a choice with the policy's action, which is scaled as in `Problem.propose`.
  DEVICE float complete(Choice choice, float proposed) const {
    const float scaled = (proposed - centre) * reciprocal(half);
    return choice.guided && is_finite(scaled) ? choice.action + scaled : choice.action;
  }

  DEVICE float clip(float scaled) const { return clamped(centre + half * scaled, low, high); }
};
