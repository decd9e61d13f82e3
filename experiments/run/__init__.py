"""Running a study into a folder, here or on other machines."""
