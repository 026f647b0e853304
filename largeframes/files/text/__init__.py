"""Tables in text files, as people, loggers and spreadsheets save them."""
