"""The search behind `EGO` and `RobustEGO`."""
