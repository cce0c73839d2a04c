name: Bug
description: Something fails, or gives a wrong result.
body:
  - type: textarea
    attributes:
      label: What did you run, and what happened?
      description: The command or a short program, its output, and what you expected.
    validations:
      required: true
  - type: textarea
    attributes:
      label: The output of `cmcgs doctor`
      render: text
    validations:
      required: true
  - type: textarea
    attributes:
      label: On a GPU, the `report.md` of `cmcgs check`
