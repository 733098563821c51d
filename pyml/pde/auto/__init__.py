"""The default method: networks that grow level by level. ``docs/pde-auto.md`` describes it."""
