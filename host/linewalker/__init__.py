"""Pipeline diagnostics: is something wrong, where, how large, or is a sensor lying?"""
