"""Devices that are not there: strict imitations that compute on the CPU.

They refuse what the real device refuses, and count what it would be slow at. They say nothing of
its kernels' accuracy or speed.
"""
