"""SBML, the Systems Biology Markup Language: `importing` reads it as model text, `exporting` writes it."""
