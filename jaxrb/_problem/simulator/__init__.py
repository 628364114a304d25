"""From a JAX simulator to the risks of a batch of policies.

A simulator is traced once into a jaxpr, from which values, gradients and proofs are all derived.
Compiled code is cached by the jaxpr's structure, and arrays are arguments, so new values compile
nothing. Three steps make what is evaluated and what is proved one function: arrays are copied,
work that needs no policy is done once, and the compiler is kept from rearranging arithmetic.

Tracing
    simulation          a problem's traced functions and its `scenarios`, as they were when given
    traced_function     one function: its trace, and a copy to trace for other shapes (`pickling`)
    program             a jaxpr with its arrays, and its digest
    model               the programs together: samples, risks and constraints of a batch

Partial evaluation
    binding_times       what each value depends on: the policy, the scenario, or a loop's step
    interpreters        the loader fills tables with what needs no policy, and the reader uses them
    partial_evaluation  makes the tables, and the residual program

Rewriting
    rewriting           copies of a jaxpr's arrays, and a fence after each rounding
    lookups             delayed signals, read as whole rows of policies
    lapack              batched linear algebra that cannot deadlock
    derivatives         forward or reverse mode, and why there may be neither

Running
    oracle              any number of policies, in a few compiled batch sizes
    kernel, sharding    compiled functions, on the cores or on several devices

`compat` holds all that depends on JAX's version, and `source_info` finds the user's line.
"""
