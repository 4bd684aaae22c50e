"""The rules by which a policy network climbs the expected reward."""
