"""An import path that the manual documents. The code is in `routes`."""
