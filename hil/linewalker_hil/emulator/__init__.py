"""An emulated Raspberry Pi Pico, with converters and serial lines on its pins."""
