"""What a gateway settles with its store before it works: renames and upgrades."""
