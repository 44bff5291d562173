"""Reading users' hints and signatures."""
