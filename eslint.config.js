import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["*", "!service", "service/*", "!service/console"] },
  js.configs.recommended,
  {
    languageOptions: {
      globals: { ...globals.browser, Plotly: "readonly", SwaggerUIBundle: "readonly" },
    },
    rules: {
      eqeqeq: ["error", "smart"],
      "prefer-const": "error",
      "no-shadow": "error",
      // Users' text must stay text.
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property })),
      ],
    },
  },
];
