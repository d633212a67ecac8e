"""From runs to a frozen `Fit`."""
