"""Result files, with the control that a solver found."""
