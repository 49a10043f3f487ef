"""The pipeline that every experiment goes through, with its solvers and samplers."""
