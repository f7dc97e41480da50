"""The Python interface, which the commands use too. Users import it from `stationd`; these modules are internal."""
