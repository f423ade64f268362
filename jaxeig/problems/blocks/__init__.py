"""A form on a product of spheres."""
