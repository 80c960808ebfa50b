"""E-mail to recipients: their codes, an item's message, and notice of a parcel."""
