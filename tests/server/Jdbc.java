import java.math.BigDecimal;
import java.sql.*;

/** Prints what the JDBC driver makes of the server, for test_clients.py. */
public class Jdbc {
    static void print(ResultSet rows, String... columns) throws SQLException {
        while (rows.next()) {
            StringBuilder line = new StringBuilder();
            for (String column : columns) line.append(rows.getObject(column)).append('|');
            System.out.println(line);
        }
    }

    public static void main(String[] arguments) throws Exception {
        try (Connection c = DriverManager.getConnection(arguments[0], "reader", arguments[1])) {
            c.createStatement().execute("DELETE FROM t");
        } catch (SQLException error) {
            System.out.println(error.getSQLState());
        }
        try (Connection c = DriverManager.getConnection(arguments[0], "ivm", System.getenv("PASSWORD"))) {
            c.setAutoCommit(false);
            c.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
            PreparedStatement insert = c.prepareStatement("INSERT INTO t VALUES (?, ?, ?, ?)");
            for (int n = 0; n < 20; n++) {
                insert.setInt(1, n);
                insert.setString(2, "row " + n);
                insert.setBigDecimal(3, BigDecimal.valueOf(n, 2));
                insert.setTimestamp(4, Timestamp.valueOf("2024-02-29 01:02:03.5"));
                insert.addBatch();
            }
            System.out.println(java.util.Arrays.stream(insert.executeBatch()).sum());
            c.commit();

            // From the fifth run on, the driver names the statement and asks for binary.
            PreparedStatement select = c.prepareStatement("SELECT *, [id] AS l FROM t WHERE id = ?");
            for (int n = 0; n < 7; n++) {
                select.setLong(1, n);
                print(select.executeQuery(), "id", "name", "amount", "paid", "l");
            }
            Statement pieces = c.createStatement();
            pieces.setFetchSize(3);
            int sum = 0;
            for (ResultSet rows = pieces.executeQuery("SELECT id FROM t"); rows.next(); ) {
                sum += rows.getInt(1);
                select.executeQuery();
            }
            System.out.println(sum);
            print(c.createStatement().executeQuery("FROM v"), "n");
            DatabaseMetaData catalog = c.getMetaData();
            String[] kinds = {"TABLE", "MATERIALIZED VIEW"};
            print(catalog.getTables(null, null, "%", kinds), "TABLE_NAME", "TABLE_TYPE");
            print(catalog.getColumns(null, null, "t", "%"), "COLUMN_NAME", "TYPE_NAME");
        }
    }
}
