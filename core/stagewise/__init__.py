"""Multi-period portfolio experiments with transaction costs.

The names below, and `stagewise.testing`, are the public API. All else may change.
"""

from stagewise.contracts import Cost, Estimator, Market, Metric, Strategy, TreeBuilder, hookimpl
from stagewise.lifetime.program import Lifetime, Program
from stagewise.model.arrays import Array, PerAsset, numbers, per_asset, symmetric_root
from stagewise.model.errors import Infeasible, InputError, SolveError, require
from stagewise.model.factors import MANY_ASSETS, Covariance, FactorCov
from stagewise.model.forecast import Forecast
from stagewise.model.law import Gaussian, Law
from stagewise.model.memory import require_rows, require_square
from stagewise.model.notes import StagewiseWarning, remark, warn
from stagewise.model.outcome import Outcome
from stagewise.model.settings import FileFormat
from stagewise.model.situation import Decision, Horizon, Past, Situation, Weights
from stagewise.model.tariff import Term
from stagewise.model.tree import Tree, TreeLaw
from stagewise.model.utility import Utility
from stagewise.model.world import History, Simulation, asset_names, per_period
from stagewise.presets import preset
from stagewise.readers.dated import known_from, read_dated, require_cover
from stagewise.readers.history import HistoryFile
from stagewise.readers.key_columns import KeyColumns, key_columns
from stagewise.readers.members import read_members
from stagewise.readers.table import Table, read_table
from stagewise.readers.tree import read_tree
from stagewise.results.result import Comparison, Frontier, Plan, load
from stagewise.simulate.entrant import Told
from stagewise.solve.book import Book, Expression, Policy, Trade
from stagewise.solve.data import ByAsset, ByShape, PerPath
from stagewise.solve.diagnostics import arbitrage_nodes
from stagewise.solve.workspace import Solution, optimise
from stagewise.tasks.api import compare, frontier, plan, plugin

__all__ = [  # noqa: RUF022 (grouped by use)
    # running experiments
    "compare", "plan", "frontier", "preset", "plugin", "load", "Told",
    "Comparison", "Plan", "Frontier", "InputError", "SolveError", "Infeasible", "StagewiseWarning",
    # any plugin
    "hookimpl", "Strategy", "Market", "Estimator", "TreeBuilder", "Cost", "Metric",
    "require", "warn", "remark", "Array", "PerAsset", "numbers", "per_asset", "per_period",
    # strategies
    "Situation", "Forecast", "Tree", "Weights", "Decision", "Horizon", "symmetric_root",
    "optimise", "Book", "Trade", "Policy", "PerPath", "ByAsset", "ByShape", "Solution",
    "Expression", "arbitrage_nodes", "Utility", "Lifetime", "Program",
    # markets, estimators, costs and metrics
    "Law", "Gaussian", "TreeLaw", "Simulation", "History", "asset_names", "Past", "Term", "Outcome",
    "FactorCov", "Covariance", "MANY_ASSETS", "require_square", "require_rows",
    # files
    "FileFormat", "HistoryFile", "Table", "read_table", "read_tree",
    "read_dated", "known_from", "require_cover", "read_members", "key_columns", "KeyColumns",
]  # fmt: skip
