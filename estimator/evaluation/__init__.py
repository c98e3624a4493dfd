"""How well filters do on logs with a reference."""
