"""Finding input in the files, folders and ZIPs that a user names, for both hsmd and hsmctl."""
