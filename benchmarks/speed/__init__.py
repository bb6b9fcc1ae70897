"""Speed against peers, as ratios within one run. Every comparison checks its answers."""
