"""Network design: the error that monitors would leave, and where the next ones should go."""
