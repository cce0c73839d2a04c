<mujoco model="A six-joint arm of 20 kg with stiff servos, on a table">
  <compiler angle="radian" autolimits="true"/>
  <option timestep="0.005" integrator="implicitfast"/>
  <default>
    <joint range="-6.28 6.28" armature="0.1" damping="1"/>
    <geom type="capsule" contype="0" conaffinity="0" rgba="0.75 0.77 0.8 1"/>
    <position ctrlrange="-6.28 6.28" kp="2000" kv="400" forcerange="-150 150"/>
    <default class="wrist">
      <geom rgba="0.3 0.5 0.8 1"/>
      <position kp="500" kv="100" forcerange="-28 28"/>
    </default>
  </default>
  <worldbody>
    <light pos="0.5 -1 3" dir="-0.1 0.3 -1"/>
    <camera name="side" pos="0.45 -1.4 0.75" xyaxes="1 0 0 0 0.33 1"/>
    <geom name="table" type="box" pos="0.3 0 -0.02" size="0.7 0.6 0.02" rgba="0.8 0.7 0.55 1"/>
    <body name="goal" mocap="true" pos="0.5 0.2 0.2">
      <site name="goal" size="0.02" rgba="0.2 0.8 0.3 0.7"/>
    </body>
    <body name="base">
      <joint name="pan" axis="0 0 1"/>
      <geom fromto="0 0 0.06 0 0 0.16" size="0.06" mass="3.7"/>
      <body name="upper arm" pos="0 0 0.16">
        <joint name="lift" axis="0 1 0"/>
        <geom fromto="0 0 0 0 0 0.42" size="0.05" mass="8.4"/>
        <body name="forearm" pos="0 0 0.42">
          <joint name="elbow" axis="0 1 0" range="-3.1 3.1"/>
          <geom fromto="0 0 0 0 0 0.39" size="0.04" mass="2.3"/>
          <body name="wrist" pos="0 0 0.39" childclass="wrist">
            <joint name="pitch" axis="0 1 0"/>
            <geom fromto="0 0 0 0 0 0.1" size="0.038" mass="1.2"/>
            <body pos="0 0 0.1">
              <joint name="yaw" axis="1 0 0"/>
              <geom fromto="0 0 0 0 0 0.06" size="0.035" mass="1.2"/>
              <body name="hand" pos="0 0 0.06">
                <joint name="roll" axis="0 0 1"/>
                <geom fromto="0 0 0 0 0 0.05" size="0.02" mass="0.5"/>
                <site name="hand" pos="0 0 0.07"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name="pan" joint="pan"/>
    <position name="lift" joint="lift"/>
    <position name="elbow" joint="elbow" ctrlrange="-3.1 3.1"/>
    <position name="pitch" joint="pitch" class="wrist"/>
    <position name="yaw" joint="yaw" class="wrist"/>
    <position name="roll" joint="roll" class="wrist"/>
  </actuator>
  <sensor>
    <framepos name="hand" objtype="site" objname="hand"/>
    <framepos name="to_goal" objtype="site" objname="hand" reftype="site" refname="goal"/>
  </sensor>
  <keyframe>
    <key name="home" qpos="0 0.2 1.5 1.4 0 0" ctrl="0 0.2 1.5 1.4 0 0"/>
  </keyframe>
</mujoco>
