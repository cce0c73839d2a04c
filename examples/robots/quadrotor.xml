<mujoco model="A quadrotor of 1 kg, whose rotors lift twice its weight">
  <option timestep="0.01" density="1.2" viscosity="1.8e-5"/>
  <default>
    <geom contype="0" conaffinity="0"/>
    <site type="cylinder" size="0.07 0.003" rgba="0.3 0.5 0.8 0.7"/>
    <motor ctrlrange="0 5"/>
  </default>
  <worldbody>
    <light pos="0 -1 4" dir="0 0.3 -1"/>
    <camera name="side" pos="0.4 -2.6 1.6" xyaxes="1 0 0 0 0.2 1"/>
    <geom type="plane" size="3 3 0.1" conaffinity="1" rgba="0.85 0.85 0.85 1"/>
    <body name="goal" mocap="true" pos="0 0 1">
      <site name="goal" type="sphere" size="0.04" rgba="0.2 0.8 0.3 0.7"/>
    </body>
    <body name="frame" pos="0 0 1">
      <freejoint/>
      <inertial pos="0 0 0" mass="1" diaginertia="0.01 0.01 0.018"/>
      <geom type="box" size="0.17 0.015 0.01" contype="1"/>
      <geom type="box" size="0.015 0.17 0.01" contype="1"/>
      <site name="front" pos="0.17 0 0.015"/>
      <site name="left" pos="0 0.17 0.015"/>
      <site name="rear" pos="-0.17 0 0.015"/>
      <site name="right" pos="0 -0.17 0.015"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="front" site="front" gear="0 0 1 0 0 0.02"/>
    <motor name="left" site="left" gear="0 0 1 0 0 -0.02"/>
    <motor name="rear" site="rear" gear="0 0 1 0 0 0.02"/>
    <motor name="right" site="right" gear="0 0 1 0 0 -0.02"/>
  </actuator>
  <sensor>
    <framepos name="to_goal" objtype="xbody" objname="frame" reftype="site" refname="goal"/>
  </sensor>
  <keyframe>
    <key name="home" qpos="0 0 1 1 0 0 0"/>
  </keyframe>
</mujoco>
