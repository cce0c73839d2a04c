<mujoco model="A puck pushes a box onto the green spot">
  <option timestep="0.01"/>
  <worldbody>
    <light pos="0 -1 3" dir="0 0.3 -1"/>
    <camera name="above" pos="0 -0.9 1.3" euler="35 0 0"/>
    <geom type="plane" size="1 1 0.1" rgba="0.9 0.9 0.9 1" contype="0" conaffinity="0"/>
    <site name="goal" type="cylinder" pos="0.35 0.25 0" size="0.1 0.002" rgba="0.2 0.7 0.3 1"/>
    <body name="puck" pos="-0.4 -0.2 0.04">
      <joint name="x" type="slide" axis="1 0 0" damping="4"/>
      <joint name="y" type="slide" axis="0 1 0" damping="4"/>
      <geom type="sphere" size="0.04" mass="0.3" rgba="0.2 0.4 0.9 1"/>
    </body>
    <body name="box" pos="-0.1 0 0.04">
      <joint type="slide" axis="1 0 0" damping="3"/>
      <joint type="slide" axis="0 1 0" damping="3"/>
      <joint type="hinge" axis="0 0 1" damping="0.02"/>
      <geom type="box" size="0.06 0.06 0.04" mass="0.2" rgba="0.9 0.5 0.1 1"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="x" gear="3" ctrlrange="-1 1"/>
    <motor joint="y" gear="3" ctrlrange="-1 1"/>
  </actuator>
  <sensor>
    <framepos name="to_box" objtype="body" objname="puck" reftype="body" refname="box"/>
    <framepos name="to_goal" objtype="body" objname="box" reftype="site" refname="goal"/>
  </sensor>
</mujoco>
