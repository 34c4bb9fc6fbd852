"""Why a study is infeasible."""
