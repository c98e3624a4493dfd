"""Battery models: their equations, their files, the bundled ones and the families, and how one is sized to a battery."""
