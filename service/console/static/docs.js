// Without a validator, since that would be a call to the internet.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#api", validatorUrl: null });
