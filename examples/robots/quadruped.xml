<mujoco model="A quadruped of 12 kg with twelve servos">
  <compiler angle="radian" autolimits="true"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <asset>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.85 0.85 0.85" rgb2="0.7 0.72 0.75" width="64" height="64"/>
    <material name="tiles" texture="tiles" texrepeat="2 2" texuniform="true"/>
  </asset>
  <default>
    <joint axis="0 1 0" armature="0.01" damping="0.5"/>
    <geom type="capsule" contype="0" conaffinity="0" rgba="0.3 0.33 0.4 1"/>
    <position kp="60" kv="1.5" forcerange="-24 24"/>
    <default class="hip">
      <joint axis="1 0 0" range="-0.85 0.85"/>
      <position ctrlrange="-0.85 0.85"/>
    </default>
    <default class="thigh">
      <joint range="-0.7 4.5"/>
      <geom fromto="0 0 0 0 0 -0.21" size="0.02" mass="1"/>
      <position ctrlrange="-0.7 4.5"/>
    </default>
    <default class="knee">
      <joint range="-2.8 -0.9"/>
      <geom fromto="0 0 0 0 0 -0.21" size="0.012" mass="0.15"/>
      <position ctrlrange="-2.8 -0.9" forcerange="-35 35"/>
    </default>
    <default class="foot">
      <geom type="sphere" pos="0 0 -0.21" size="0.022" mass="0.05" contype="1" friction="0.8"/>
    </default>
  </default>
  <worldbody>
    <light pos="2 -1 4" dir="0 0.3 -1" directional="true"/>
    <geom type="plane" size="20 20 0.1" conaffinity="1" friction="0.8" material="tiles" rgba="1 1 1 1"/>
    <body name="trunk" pos="0 0 0.28">
      <freejoint/>
      <camera name="side" mode="trackcom" pos="0.3 -1.2 0.3" xyaxes="1 0.25 0 0 0.3 1"/>
      <geom type="box" size="0.19 0.05 0.05" mass="5" contype="1" rgba="0.9 0.5 0.1 1"/>
      <site name="trunk"/>
      <body pos="0.19 0.05 0">
        <joint name="front left hip" class="hip"/>
        <geom fromto="0 0 0 0 0.08 0" size="0.04" mass="0.7"/>
        <body pos="0 0.08 0">
          <joint name="front left thigh" class="thigh"/>
          <geom class="thigh"/>
          <body pos="0 0 -0.21">
            <joint name="front left knee" class="knee"/>
            <geom class="knee"/>
            <geom class="foot"/>
          </body>
        </body>
      </body>
      <body pos="0.19 -0.05 0">
        <joint name="front right hip" class="hip"/>
        <geom fromto="0 0 0 0 -0.08 0" size="0.04" mass="0.7"/>
        <body pos="0 -0.08 0">
          <joint name="front right thigh" class="thigh"/>
          <geom class="thigh"/>
          <body pos="0 0 -0.21">
            <joint name="front right knee" class="knee"/>
            <geom class="knee"/>
            <geom class="foot"/>
          </body>
        </body>
      </body>
      <body pos="-0.19 0.05 0">
        <joint name="rear left hip" class="hip"/>
        <geom fromto="0 0 0 0 0.08 0" size="0.04" mass="0.7"/>
        <body pos="0 0.08 0">
          <joint name="rear left thigh" class="thigh"/>
          <geom class="thigh"/>
          <body pos="0 0 -0.21">
            <joint name="rear left knee" class="knee"/>
            <geom class="knee"/>
            <geom class="foot"/>
          </body>
        </body>
      </body>
      <body pos="-0.19 -0.05 0">
        <joint name="rear right hip" class="hip"/>
        <geom fromto="0 0 0 0 -0.08 0" size="0.04" mass="0.7"/>
        <body pos="0 -0.08 0">
          <joint name="rear right thigh" class="thigh"/>
          <geom class="thigh"/>
          <body pos="0 0 -0.21">
            <joint name="rear right knee" class="knee"/>
            <geom class="knee"/>
            <geom class="foot"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="front left hip" class="hip"/>
    <position joint="front left thigh" class="thigh"/>
    <position joint="front left knee" class="knee"/>
    <position joint="front right hip" class="hip"/>
    <position joint="front right thigh" class="thigh"/>
    <position joint="front right knee" class="knee"/>
    <position joint="rear left hip" class="hip"/>
    <position joint="rear left thigh" class="thigh"/>
    <position joint="rear left knee" class="knee"/>
    <position joint="rear right hip" class="hip"/>
    <position joint="rear right thigh" class="thigh"/>
    <position joint="rear right knee" class="knee"/>
  </actuator>
  <sensor>
    <framezaxis name="up" objtype="site" objname="trunk"/>
    <framexaxis name="forward" objtype="site" objname="trunk"/>
  </sensor>
  <keyframe>
    <key name="home" qpos="0 0 0.28 1 0 0 0 0 0.9 -1.8 0 0.9 -1.8 0 0.9 -1.8 0 0.9 -1.8" ctrl="0 0.9 -1.8 0 0.9 -1.8 0 0.9 -1.8 0 0.9 -1.8"/>
  </keyframe>
</mujoco>
