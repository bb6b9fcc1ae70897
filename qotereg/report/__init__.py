"""Tables and figures. This layer draws what it is given, and estimates nothing."""
