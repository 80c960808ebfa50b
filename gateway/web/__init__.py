"""The Litestar application: the API, the console and the OpenAPI document."""
