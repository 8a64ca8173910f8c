const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { files: ["router/page/*.js"], languageOptions: { globals: globals.browser } },
  { files: ["tests/clients/**/*.{js,cjs}"], languageOptions: { globals: globals.node } },
  // Keys and names come from users, so nothing may be parsed as markup.
  {
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property })),
      ],
    },
  },
];
