"""The plots, which import Matplotlib only when one is drawn."""
