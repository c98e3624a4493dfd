"""Battery models: their equations and files, the bundled ones, the families, and how one is sized to a battery."""
