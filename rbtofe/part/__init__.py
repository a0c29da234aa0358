"""From a design to the part that gets built: its level set, its mesh, and the closed loop."""
