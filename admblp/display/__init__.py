"""How a result shows itself: its warnings, and its summary as text or HTML."""
