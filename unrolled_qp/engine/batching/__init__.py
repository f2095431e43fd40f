"""Running many problems: groups, mixed sizes, devices and the cache of compiled programs."""
