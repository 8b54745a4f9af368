"""A board on a serial port: its bundle of files, flashing, and injected samples."""
