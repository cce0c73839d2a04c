// Play given sequences inside a model's fused rollout. See `core/rollout/fused.py`.

struct ChoiceArguments {
  float* actions;  // [T, B, N, A]. Those of the last G trajectories are overwritten
  ActionSpace space;
  const float* jitter;  // [T, B, G, A], on the policy's actions
  Int guided;           // G
};

template <int WARPS, int ROWS> struct Chooser {
  static constexpr int TURNS = parts(ROWS, WARPS);
  struct Shared {
    Range ranges[16];
  };

  const ChoiceArguments& given;
  Shared& s;
  const Team& team;
  float fetched[TURNS];

  DEVICE void begin() {
    if (const int a = thread_index(); a < 16) s.ranges[a] = Range::of(given.space, a);
  }

  DEVICE void fetch(int step) {
    const int a = lane_index(), sequence = step * team.roots + team.root;
#pragma unroll
    for (int turn = 0; turn < TURNS; turn++) {
      const int row = turn * WARPS + warp_index(), n = team.first + row, place = guided_place(row);
      const float* source = place < 0 ? given.actions + ((sequence * team.width + n) * A + a)
                                      : given.jitter + ((sequence * given.guided + place) * A + a);
      fetched[turn] = step < team.steps && row < ROWS && n < team.width && a < A ? *source : 0;
    }
  }

  DEVICE void stage() {}
  DEVICE void see(int step, int row, int feature, float x) {}

  DEVICE Choice choose(int step, int turn) {
    return {fetched[turn], guided_place(turn * WARPS + warp_index()) >= 0};
  }

  DEVICE float play(int step, int row, int a, Choice choice, float proposed, bool records) {
    const float action = s.ranges[a].complete(choice, proposed);
    if (const int n = team.first + row; records && choice.guided && n < team.width && a < A)
      given.actions[((step * team.roots + team.root) * team.width + n) * A + a] = action;
    return s.ranges[a].clip(action);
  }

  // Its place among the trajectories that follow the policy, or a negative number.
  DEVICE int guided_place(int row) const { return team.first + row - (team.width - given.guided); }
};
