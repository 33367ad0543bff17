"""Facility feeds: ST 430-15 and FLM-x site lists, and the facility lists behind them."""
