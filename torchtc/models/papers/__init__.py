"""The four papers: LRTV, TDPG, t-SVD-TV and LRATM."""
