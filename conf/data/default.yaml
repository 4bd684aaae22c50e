# A log of past offers. docs/logs.md and docs/files.md have the details.
path: null         # CSV, TSV, .txt, .csv.gz, Parquet or xlsx; null runs a simulated market instead
price: null        # the column of prices; with products, one column for each, or their common stem
response: null     # the column of outcomes: yes/no, a count, an amount or the product chosen
features: []       # columns that describe the customer; text columns are categories
categorical: []    # features whose numbers are codes, to be treated as categories
success: null      # the response that means a sale, where yes/no, true/false or 1/0 don't tell
cost: null         # a column or a number; with products, one of either or a list; null is no cost
price_range: null  # [low, high], or one pair for each product; null is the range of the log's prices
products: []       # the names of several products, as the response spells them

# A table of sales by item; docs/sales.md has the details
item: null         # the column, or columns, that name what is sold; the run then writes prices.csv
period: null       # the column of dates or numbered periods, for the trend and the season
every: null        # day, week or month: the rows are receipt lines, to be summed by item and period
reference: null    # the column with each row's usual price; with item it is found from the log

# Rows that stand for more than one offer, or share something
trials: null       # the column with the visitors that a row stands for; response counts their orders
weight: null       # the column of sampling weights
cluster: null      # the column within which rows share noise; null is item, if there is one
stock: null        # the column with the units that could be sold, or yes/no for sold out

# How the log's prices were set
instruments: []    # columns that move the price, and demand only through it
randomised: false  # true declares that prices were drawn at random, given the features
propensity: null   # the column with the density or probability of the price that was offered
atom: null         # the column that is true where the propensity is a probability, not a density
explored: null     # the column that is true where the price was exploratory

# How the file is written; null works it out, and asks where the file leaves it in doubt
sheet: null        # a worksheet's name, or its number from 1
encoding: null     # such as utf-8, cp1252 or cp1251
delimiter: null    # comma, semicolon, tab, pipe, space or one character
decimal: null      # point or comma
date_format: null  # dmy, mdy, ymd or a pattern such as '%Y%m%d'
header_row: null   # the row of column names, from 1
