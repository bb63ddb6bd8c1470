"""`python -m jaxals`."""

from jaxals._cli import main

raise SystemExit(main())
