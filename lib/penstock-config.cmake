# Gives penstock::penstock, the shared library, and penstock::static.
include("${CMAKE_CURRENT_LIST_DIR}/penstock-targets.cmake")
