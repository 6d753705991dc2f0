"""What each maker of MRI scanners keeps in private attributes. A module's `amend` adds it to an `Acquisition`."""
