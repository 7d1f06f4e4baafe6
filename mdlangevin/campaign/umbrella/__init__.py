"""A campaign with umbrella windows: they give the profile, and shots from the window on the top give the flux."""
