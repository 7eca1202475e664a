$schema: https://json-schema.org/draft/2020-12/schema
description: >-
  A run's settings once the files are merged, the spellings read and the defaults filled in. Rules
  see this form, and provenance.json records it. docs/workflow.md describes the files themselves.
type: object
required: [format, run, seed, experiments]
additionalProperties: false
properties:
  format: {const: 1}
  run: {type: string, minLength: 1}
  seed: {type: integer, minimum: 0}
  experiments:
    type: object
    minProperties: 1
    additionalProperties:
      type: object
      required: [kind, model, seed, precision]
      additionalProperties: false
      properties:
        kind: {enum: [bias, orders, variance, centring, horizon, cost, sweep, estimate, transport, scaling]}
        model: {type: string}
        parameters: {type: object, additionalProperties: {type: string}}
        observable: {type: string}
        forcing: {type: string}
        seed: {type: integer, minimum: 0}
        precision: {enum: [double, single]}
        shard_steps: {type: integer, minimum: 1000}
        method: &method {type: string, pattern: "^[a-z0-9-]+/[a-z-]+$"}
        methods: {type: array, minItems: 1, items: *method}
        step: &positive {type: number, exclusiveMinimum: 0}
        steps: {type: array, minItems: 1, items: *positive}
        horizon: *positive
        horizons: {type: array, minItems: 1, items: *positive}
        samples: {type: integer, minimum: 2}
        smallest_step: *positive
        curve_density: {type: integer, minimum: 1, maximum: 16}
        estimator: {type: string}
        estimators: {type: array, minItems: 1, items: {type: string}}
        budgets: {type: array, minItems: 1, items: {type: integer, minimum: 100000}}
        repeats: {type: integer, minimum: 2}
        pilot_step: *positive
        pilot_epsilon: *positive
        pilot_horizon: *positive
        burn_in: *positive
        window: *positive
        epsilons: {type: array, minItems: 1, items: *positive}
        parameter: {type: string}
        values: {type: array, items: {type: number}}
        answer: {type: string}
        offset: {type: number}
        curve_points: {type: integer, minimum: 2, maximum: 1000}
        axes: {enum: [linear, log]}
        parameter_label: {type: string}
        response_label: {type: string}
        tolerance: &optional {type: number, minimum: 0, description: 0 if it is not given}
        relative_tolerance: *optional
        largest_step: *optional
        shards: {type: integer, minimum: 1}
        deliberate_bias: {type: array, items: {enum: [horizon, step, linearity]}}
        controls: {enum: [auto, none]}
